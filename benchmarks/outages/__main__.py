import argparse

import benchmarks.outages
from benchmarks.outages import cpu, life, rows

parser = argparse.ArgumentParser(description=benchmarks.outages.__doc__)
parts = parser.add_subparsers(required=True)
for name, module in {"rows": rows, "cpu": cpu, "life": life}.items():
    part = parts.add_parser(name, help=module.__doc__, description=module.__doc__)
    module.add_arguments(part)
    part.set_defaults(main=module.main)
arguments = parser.parse_args()
raise SystemExit(arguments.main(arguments))
