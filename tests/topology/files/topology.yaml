v: 1
devices:
  - {name: "010", role: switch, addresses: [10.0.0.1]}
  - {name: no, role: Host, addresses: [10.0.1.2/24]}
links:
  - {a: no, b: 010, a_port: eth0, b_port: 7, b_address: 10.0.1.1}
