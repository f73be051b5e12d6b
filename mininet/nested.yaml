# Two cells that share a backhaul. Each could carry its own traffic, and the backhaul cannot carry both.
links:
  - {name: backhaul, bandwidth: 400kbit}
  - {name: north, parent: backhaul, bandwidth: 500kbit}
  - {name: south, parent: backhaul, bandwidth: 500kbit}
topics:
  - {name: alarm, rate: 20, size: 100}
  - {name: video, rate: 150, size: 200}
subscribers:
  - id: crew0
    link: north
    subscriptions: &wants
      - {topic: alarm, utility: {weight: 100}}
      - {topic: video}
  - {id: crew1, link: south, subscriptions: *wants}
