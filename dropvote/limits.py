"""The stated limits on input. docs/stream.md lists them."""

# Past these, an event is rejected.
MAX_RECORD_BYTES = 900_000  # a Kafka record of events, inside the broker's 1 MB default
MAX_EVENT_BYTES = 8_192  # one line
MAX_NESTING = 8  # of arrays and objects, unknown fields included
MAX_HOPS = 32
MAX_NAME_LENGTH = 253  # of a host, device or port: the longest DNS name
MAX_SERVICE_LENGTH = 64
MAX_COUNT = 10**12  # of segments or retransmissions in one event
MAX_TIMESTAMP = 10**11  # any more is milliseconds
MAX_RTT = 86_400
MAX_WEIGHT = 10**12  # of a sample

# Past these, in one epoch, it is refused and counted.
MAX_FLOWS_PER_HOST = 10_000  # and as many samples
MAX_REPORTS_PER_FLOW = 1_000  # retransmission events of one flow, or heartbeats of one host
MAX_REPORTS_PER_HOST = 100_000  # retransmission events

# Past these, a file is refused. docs/topology.md lists them.
MAX_FILE_BYTES = 256 << 20  # of one that is read whole, after gzip. Files of events have no limit
MAX_YAML_BYTES = 64 << 20
MAX_LINE_LENGTH = 16 << 20  # in a file of events
MAX_LINES_WITHOUT_EVENT = 100_000  # in a row
MAX_GZIP_RATIO = 100  # once it has expanded to GZIP_ALLOWANCE
GZIP_ALLOWANCE = 32 << 20
MAX_ALIASED_VALUES = 10_000_000
MAX_YAML_DEPTH = 100
MAX_CABLES = 5_000_000  # where one line joins many devices to many
MAX_TIER = 9
