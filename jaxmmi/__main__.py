from jaxmmi.cli.main import script

raise SystemExit(script())
