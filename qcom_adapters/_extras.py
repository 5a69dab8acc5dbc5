"""The error for an optional dependency that is not installed."""


def missing_extra(extra: str, error: ImportError) -> ImportError:
    """Return an ImportError that names the command which installs ``extra``."""
    return ImportError(
        f"This part of qcom_adapters needs the '{extra}' extra ({error}). "
        f'In your clone of qcom_adapters, run: pip install ".[{extra}]"',
        name=error.name,
    )
