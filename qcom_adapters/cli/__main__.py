"""``python -m qcom_adapters.cli`` is ``qcom``."""

from qcom_adapters.cli import main

if __name__ == "__main__":
    main()
