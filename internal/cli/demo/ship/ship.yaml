# Loopback is not narrow, so the link is declared. Over a real one, the bridge finds the rate itself.
links:
  - {name: satellite, bandwidth: 128kbit, subnets: [198.18.0.0/24]}
bridges:
  - name: shore
    url: mqtt://127.0.0.1 # the demo adds the port
    link: satellite
    probe: 500ms
    out:
      - {topic: "alarm/#", utility: {weight: 100}, delivery: all}
      - {topic: "log/#", utility: {weight: 2}, delivery: all}
      - {topic: "nav/#", utility: {weight: 5}, delivery: latest}
      - {topic: "camera/#", deadline: 2s}
topics:
  - {name: alarm/bilge, rate: 2, size: 80}
  - {name: log/engine, rate: 20, size: 200}
  - {name: nav/position, rate: 5, size: 60}
  - {name: camera/mast, rate: 12, size: 1200}
