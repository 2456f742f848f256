"""What the agent asks of Linux: tracefs, netlink, procfs and network namespaces."""
