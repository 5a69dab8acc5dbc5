"""The polish: bounded L-BFGS on finite differences."""
