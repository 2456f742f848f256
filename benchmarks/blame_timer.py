"""Times the analysis of the epochs in a folder, by public names that every release has."""

import json
import sys
import time
from pathlib import Path
from statistics import median

from dropvote.analysis import Analyzer
from dropvote.eventfiles import read_events
from dropvote.evidence import Tally
from dropvote.topology import load_topology

REPEATS = 3


def main(folder: Path) -> None:
    analyzer = Analyzer(load_topology(folder / "topology.json"))
    joins, epochs, verdicts, found, failed = [], [], [], 0, 0
    for number, truth in enumerate(json.loads((folder / "truths.json").read_text())):
        events = list(read_events([folder / f"{number}.jsonl"], sys.exit))
        start, tally = time.process_time(), Tally(0, 30)
        for event in events:
            tally.add(event)
        evidence = tally.evidence()
        joins.append(time.process_time() - start)
        del tally, events
        for _ in range(REPEATS):
            start = time.process_time()
            result = analyzer.analyze(evidence)
            ranked = time.process_time()
            flows = sum(1 for _ in result.verdicts())
            epochs.append(ranked - start)
            verdicts.append(time.process_time() - ranked)
        found += sum([link["from"], link["to"]] in truth for link in result.ranking["blamed"])
        failed += len(truth)
    # getrusage would count the parent's peak too, which a child inherits.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    times = {"join": median(joins), "epoch": median(epochs), "verdicts": median(verdicts)}
    counts = {"flows": flows, "found": found, "failed": failed, "megabytes": int(peak) / 1024}
    print(json.dumps(times | counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
