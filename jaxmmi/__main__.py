from jaxmmi.cli.main import main

raise SystemExit(main())
