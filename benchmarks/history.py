"""What a day of 2,000 hosts costs the history: python -m benchmarks.history [HOURS]

Ten minutes of a simulated fabric, between named pods, go through Apache Kafka into a real sink.
That gives the size of a verdict and the cost of storing it. The rest of the day is copies of
those files at earlier times, each compressed on its own, and the same sink then searches them.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import orjson

from dropvote.analysis import Analyzer, Settings
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import Simulation
from dropvote.simulator.scenario import Fault, Scenario
from dropvote.topology import save_topology
from dropvote.topology.clos import Clos
from sinks.history.batch import Batch
from sinks.history.folder import Folder, connect
from sinks.history.reader import History
from sinks.history.tables import COUNTS, EPOCHS, FAULTS, HARM, LABELS, VERDICTS
from sinks.history.writer import PARQUET, Limits, Writer
from sinks.records import DAY
from tests.support import wait_for
from tests.support.servers import ApacheKafka, RedisServer
from tests.support.sink import Publisher, Sink

# About 20,000 verdicts an epoch, at which Redis's default of a million lasts for 25 minutes.
SCENARIO = Scenario(
    faults=(Fault(5, 0.005, 0.02),),
    clos=Clos(pods=2, tors=25, hosts_per_tor=40),
    noise=1.5e-3,
    services=True,
)
PODS_PER_HOST, WORKLOADS, NAMESPACES = 30, 500, 50
SPAN = VERDICTS.span


def with_pods(verdict, chance):
    """Move each end to one of its host's pods, which is the costliest case."""
    for end in ("src", "dst"):
        *_, high, low = map(int, verdict["flow"][end].split("."))
        slot = chance.randrange(PODS_PER_HOST)
        own = random.Random(f"{verdict['flow'][end]} {slot}")
        number = own.randrange(WORKLOADS)
        verdict["flow"][end] = f"100.{64 + slot}.{high}.{low}"
        verdict[f"{end}_name"] = {
            "namespace": f"team{number % NAMESPACES}",
            "workload": f"app{number}",
            "pod": f"app{number}-7d9f8c6b54-{own.getrandbits(24):06x}",
            "services": [f"app{number}"],
        }
    return verdict


def ten_minutes(simulation, start):
    analyzer, chance = Analyzer(simulation.topology, Settings()), random.Random(1)
    for number in range(SPAN // 30):
        result = analyzer.analyze(simulation.epoch(number, start=start).evidence())
        yield [with_pods(verdict, chance) for verdict in result.verdicts()], result.ranking


def copy_back(folder, start, copies):
    """Repeat the file that starts at `start`, and what follows from it, before that time."""
    batch, source = Batch(), folder.file(VERDICTS, start)
    with History(folder).reading() as reading:
        rows = {
            table.name: reading.select(table, start, start, "FROM read_parquet($files)")
            for table in (COUNTS, EPOCHS, FAULTS, HARM, LABELS)
        }
    with closing(connect(2000, 1)) as database:
        database.execute("CREATE TABLE stored AS FROM read_parquet(?)", [str(source)])
        for shift in range(SPAN, SPAN * (copies + 1), SPAN):
            times = ", ".join(
                f"{name} - {shift} AS {name}" for name in ("epoch_start", "epoch_end")
            )
            copy = f"COPY (SELECT * REPLACE ({times}) FROM stored) TO ? ({PARQUET})"
            database.execute(copy, [str(folder.file(VERDICTS, start - shift))])
            for table in (COUNTS, EPOCHS, FAULTS, HARM):
                for row in rows[table.name]:
                    batch.add(table, start - shift, earlier(row, shift))
    for day in range(LABELS.file_start(start - SPAN * copies), start, DAY):
        for row in rows[LABELS.name]:
            batch.add(LABELS, day, row)
    writer = Writer(folder, None, Limits(DAY, 0))
    writer.write(batch, writer.positions())


def earlier(row, shift):
    times = ("epoch_start", "epoch_end", "start", "first", "last")
    row = row | {name: row[name] - shift for name in times if name in row}
    if "summary" in row:
        row["summary"] = earlier(orjson.loads(row["summary"]), shift)
    return row


def peak_megabytes(sink):
    status = Path(f"/proc/{sink.child.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def timed(sink, path, **parameters):
    """Give the answer, and its seconds by the clock and of the sink's CPU."""
    cpu, started = sink.value("process_cpu_seconds_total"), time.monotonic()
    answer = sink.get(path, **parameters)
    elapsed = time.monotonic() - started
    return answer, f"{elapsed:5.2f} ({sink.value('process_cpu_seconds_total') - cpu:5.2f})"


def store(sink, publisher, simulation, start, folder):
    """Give some queries, each with the number of the stored verdicts that it should find."""
    cpu, found, queries = sink.value("process_cpu_seconds_total"), Counter(), {}
    for verdicts, ranking in ten_minutes(simulation, start):
        queries = queries or queries_like(next(v for v in verdicts if v["reason"] == "fault"))
        found.update({text: sum(map(test, verdicts)) for text, test in queries.items()})
        found["all"] += len(verdicts)
        publisher.send(*verdicts, ranking)
    count = found.pop("all")

    def is_stored():
        with History(folder).reading() as reading:
            return sum(reading.counts(start, start + SPAN).values()) == count

    wait_for(is_stored, 1800, interval=2)
    cpu = sink.value("process_cpu_seconds_total") - cpu
    print(f"{count:,} verdicts in ten minutes took {cpu:.0f} s of the sink's CPU, Redis included,")
    print(f"and at most {peak_megabytes(sink):.0f} MB", flush=True)
    return count, found


def queries_like(one):
    flow, link, workload = one["flow"], one["link"], one["src_name"]["workload"]

    def has_name(part, name):
        return lambda v: name in (v["src_name"][part], v["dst_name"][part])

    return {
        one["host"]: lambda v: one["host"] in (v["host"], v["path"][-1]),
        workload: has_name("workload", workload),
        one["src_name"]["pod"]: has_name("pod", one["src_name"]["pod"]),
        one["path"][2]: lambda v: one["path"][2] in v["path"],
        f"{link['from']} -> {link['to']}": lambda v: v["link"] == link,
        f"{flow['src']}:{flow['sport']} {flow['dst']}:{flow['dport']}": lambda v: v["flow"] == flow,
        "100.64.0.0/16": lambda v: any(v["flow"][e].startswith("100.64.") for e in ("src", "dst")),
    }


def search(sink, expected, end, hours):
    spans = [6, round(0.6 * hours), 6 * hours]  # in files
    print(f"{'seconds (of CPU)':42}", *(f"{files / 6:11.1f} h" for files in spans))
    for text, matches in expected.items():
        figures = []
        for files in spans:
            answer, took = timed(
                sink, "/api/flows", q=text, since=end - files * SPAN, until=end - 1
            )
            whole = sum(answer["reasons"].values()) == matches * files
            figures.append(took if whole else f"{took} INCOMPLETE")
        print(f"{text:42}", *figures, flush=True)
    reports = (timed(sink, "/api/report", since=end - files * SPAN)[1] for files in spans)
    print(f"{'the report':42}", *reports)
    print(f"the sink's memory was at most {peak_megabytes(sink):.0f} MB")


def measure(kafka, redis, directory, hours):
    simulation, folder = Simulation(SCENARIO, seed=1), Folder(directory / "history")
    start = VERDICTS.file_start(time.time()) - SPAN
    save_topology(simulation.topology, directory / "topology.json")
    options = ("--history", folder.path, "--history-limit", "1TB")
    options += ("--topology", directory / "topology.json")

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    publisher, sink = Publisher(kafka), Sink(spawn, kafka, redis.url, *options)
    with sink.child:
        count, expected = store(sink, publisher, simulation, start, folder)
    copy_back(folder, start, 6 * hours - 1)
    size, count = sum(f.stat().st_size for f in folder.path.glob("*/*")), count * 6 * hours
    print(f"{hours} h: {count:,} verdicts in {size / 1e9:.2f} GB, {size / count:.1f} bytes each")
    sink = Sink(spawn, kafka, redis.url, *options)
    with sink.child:
        search(sink, expected, start + SPAN, hours)


def main(hours=24):
    with tempfile.TemporaryDirectory() as name:
        kafka, redis = ApacheKafka(name), RedisServer(name)
        try:
            measure(kafka.start(), redis.start(), Path(name), int(hours))
        finally:
            kafka.stop()
            redis.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
