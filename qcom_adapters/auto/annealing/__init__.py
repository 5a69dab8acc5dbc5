"""The paper's search, with a gain that tunes itself."""
