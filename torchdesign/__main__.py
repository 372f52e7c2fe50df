"""`python -m torchdesign` is the `torchdesign` command."""

from torchdesign.cli import main

raise SystemExit(main())
