"""The CPU time of importing a large fabric, and of resolving traces on each kind of fabric."""

import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.gaps import Gaps
from dropvote.analysis.paths.lookup import with_links
from dropvote.analysis.paths.resolve import resolve
from dropvote.topology.importers import import_topology
from tests.support.model.fabric import Shape, evidence
from tests.support.model.kinds import Kind

LEAVES, SPINES, FLOWS = 2500, 40, 50_000
SHAPE = Shape(pods=10, racks=40, hosts=10, aggs=4, cores=8)
KINDS = {
    "every switch answers": Kind(SHAPE),
    "bridging ToRs": Kind(SHAPE, hidden="t"),
    "MLAG, anycast and hidden spines": Kind(SHAPE, hidden="ac", gateway="listed", mlag=True),
}


def files() -> dict[str, str]:
    ends = [(f"leaf{a}", b, f"spine{b}", a) for a, b in product(range(LEAVES), range(SPINES))]

    def lines(form: str) -> str:
        return "".join(form.format(*cable) + "\n" for cable in ends)

    nodes = ", ".join(f"{name}: {{kind: ceos}}" for name in {n for end in ends for n in end[::2]})
    return {
        "fabric.clab.yml": f"topology:\n  nodes: {{{nodes}}}\n  links:\n"
        + lines('  - endpoints: ["{}:eth{}", "{}:eth{}"]'),
        "fabric.dot": "graph {\n" + lines('"{}":"swp{}" -- "{}":"swp{}"') + "}",
        "cables.csv": "Device A,Termination A,Device B,Termination B\n"
        + lines("{},swp{},{},swp{}"),
    }


def main() -> None:
    with TemporaryDirectory() as folder:
        for name, text in files().items():
            Path(folder, name).write_text(text)
            start = time.process_time()
            cables = len(import_topology([f"{folder}/{name}"], note=print).cables)
            print(f"{name}: {cables:,} cables in {time.process_time() - start:.1f} s")
    for name, kind in KINDS.items():
        flows = evidence(trace for _, trace in kind.flows(FLOWS, seed=1)).flows
        fabric = FabricArrays(kind.topology)
        start = time.process_time()
        resolve(with_links(flows, fabric), fabric, Gaps(fabric))
        print(f"{name}: {(time.process_time() - start) / len(flows) * 1e6:.0f} µs a trace")


if __name__ == "__main__":
    main()
