ops@ash> show lldp neighbors | display xml
<rpc-reply xmlns:junos="http://xml.juniper.net/junos/22.2R0/junos">
  <lldp-neighbors-information junos:style="brief">
    <lldp-neighbor-information>
      <lldp-local-port-id>et-0/0/48</lldp-local-port-id>
      <lldp-remote-chassis-id>02:00:00:00:00:03</lldp-remote-chassis-id>
      <lldp-remote-port-description>Ethernet1</lldp-remote-port-description>
      <lldp-remote-system-name>oak</lldp-remote-system-name>
    </lldp-neighbor-information>
    <lldp-neighbor-information>
      <lldp-local-port-id>xe-0/0/5</lldp-local-port-id>
      <lldp-remote-chassis-id>02:00:00:00:00:04</lldp-remote-chassis-id>
      <lldp-remote-port-id-subtype>Interface name</lldp-remote-port-id-subtype>
      <lldp-remote-port-id>eno1</lldp-remote-port-id>
      <lldp-remote-system-name>wren</lldp-remote-system-name>
    </lldp-neighbor-information>
  </lldp-neighbors-information>
</rpc-reply>
