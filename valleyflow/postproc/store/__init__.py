"""Result files: writing them safely, and reading them back."""
