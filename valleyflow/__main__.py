from valleyflow.cli import main

main()
