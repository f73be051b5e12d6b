# Every key is described in docs/configuration.md.
# Test a change with `coordinator check FILE`, and apply it with `systemctl reload priodex`.

links:
  - name: radio
    bandwidth: 10 Mbit/s
    headroom: 0.1

# What subscriptions are worth when they come with no intent. The first match wins.
rules:
  - topic: "+/alarm/#"
    utility: {weight: 50}

# As it stands, the service listens on loopback only. To serve a network, write
# the three secrets (`openssl rand -hex 24` makes one) and uncomment the rest.

#listen:
#  http: 0.0.0.0:8080
#  mqtt: 0.0.0.0:1883
#  mqttsn: 0.0.0.0:1884
#
#gateway:
#  advertise: 198.18.0.1:1884
#  subnets: [198.18.0.0/24]
#
#access:
#  tokens:
#    - {name: ops, role: operator, token: {file: ops.token}}
#    - {name: crew, role: subscriber, token: {file: crew.token}, ids: ["crew-*"], weight_budget: 500}
#  broker_users:
#    - {name: sensors, password: {file: sensors.password}}
