"""The guided search: a Gaussian process, its acquisition and its proposals."""
