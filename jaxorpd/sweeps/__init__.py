"""Many runs from one file: its plan, the store of finished runs, and who runs them."""
