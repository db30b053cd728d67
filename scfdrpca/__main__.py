"""``python -m scfdrpca``."""

from ._cli import main

raise SystemExit(main())
