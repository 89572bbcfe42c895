from lleest.cli import main

raise SystemExit(main())
