"""One job from a case folder to its results: check, mesh, run or demand."""
