"""What tests with real packets add to the lab: agents, hosts, other cabling and captures."""
