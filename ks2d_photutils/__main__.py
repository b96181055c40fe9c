"""Run the ``ks2d`` command as ``python -m ks2d_photutils``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
