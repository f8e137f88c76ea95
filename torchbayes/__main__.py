from torchbayes.cli import main

raise SystemExit(main())
