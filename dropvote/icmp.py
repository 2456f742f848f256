"""Linux's default limit on the ICMP errors that it sends to any one host."""

ICMP_RATE = 1.0  # a second, from net.ipv4.icmp_ratelimit
ICMP_BURST = 6
