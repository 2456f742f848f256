"""Print what each ranking blames.  Usage: python examples/consumer.py HOST:PORT [RANKINGS]"""

import json
import sys

from confluent_kafka import Consumer, TopicPartition


def main(broker: str, limit: float) -> None:
    consumer = Consumer(
        {"bootstrap.servers": broker, "group.id": "example", "auto.offset.reset": "earliest"}
    )
    # The topic has one partition, so there is nothing for a group to share out.
    consumer.assign([TopicPartition("dropvote.rankings", 0)])
    try:
        while limit > 0:
            record = consumer.poll(1.0)
            if record is None:
                continue
            if record.error():
                print(record.error(), file=sys.stderr)
                continue
            # An epoch can come twice after a crash, so store by epoch_start and let the last stand.
            ranking = json.loads(record.value() or "")
            faults = [f"{link['from']} -> {link['to']}" for link in ranking["blamed"]]
            faults += [switch["name"] for switch in ranking["blamed_switches"]]
            # Those two lists leave out a fault of the whole fabric, and a filtered port.
            for fault in ranking.get("faults", ()):
                kind = fault["subject"]["kind"]
                if kind == "fabric" or (kind, fault["cause"]) == ("switch", "filter"):
                    faults.append(fault["subject"].get("name", "the fabric"))
            print(ranking["epoch_start"], ", ".join(faults) or "healthy", flush=True)
            limit -= 1
    finally:
        consumer.close()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else float("inf"))
