name: woods
topology:
  defaults:
    kind: linux
  groups:
    routers:
      image: quay.io/frrouting/frr:10
  nodes:
    ash: {kind: arista_ceos}
    elm: {group: routers}
    oak: {labels: {role: spine}}
    wren:
    kite:
  links:
    - endpoints: ["ash:eth1", "oak:eth1"]
      ipv4: ["", "10.1.0.0/31"]
    - type: veth
      endpoints:
        - {node: elm, interface: eth1, ipv6: "2001:db8::2/127"}
        - {node: oak, interface: eth2}
    - endpoints: [ash:eth2, wren:eth1]
    - endpoints: [elm:eth2, wren:eth2]
    - endpoints: [elm:eth3, kite:eth1]
    - endpoints: [ash:eth9, host:tap9]
    - type: dummy
      endpoint: {node: ash, interface: eth8}
