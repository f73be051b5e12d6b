# After the prototype of the PrioDeX paper (its Table 2): seven topics of
# 100-byte events, each with its own flow and class, on a 320 kbit/s link.
# The rates make a load of 1.7 for ten subscribers.
links:
  - {name: radio, bandwidth: 320kbit, priorities: 7, buffer: 2000}
policy: {flows: 7, priority: greedy, drop: optimized}
topics:
  - {name: building/smoke, rate: 6.52, size: 100}
  - {name: building/temperature, rate: 6.52, size: 100}
  - {name: crew/air, rate: 6.52, size: 100}
  - {name: crew/position, rate: 6.52, size: 100}
  - {name: building/doors, rate: 6.52, size: 100}
  - {name: building/occupancy, rate: 6.52, size: 100}
  - {name: building/power, rate: 6.52, size: 100}
subscribers:
  - id: crew0
    subscriptions: &wants
      - {topic: building/smoke, utility: {weight: 20}}
      - {topic: building/temperature, utility: {weight: 8}}
      - {topic: crew/air, utility: {weight: 7}}
      - {topic: crew/position, utility: {weight: 6}}
      - {topic: building/doors, utility: {weight: 5.5}}
      - {topic: building/occupancy, utility: {weight: 5}}
      - {topic: building/power, utility: {weight: 4.6}}
  - {id: crew1, subscriptions: *wants}
  - {id: crew2, subscriptions: *wants}
  - {id: crew3, subscriptions: *wants}
  - {id: crew4, subscriptions: *wants}
  - {id: crew5, subscriptions: *wants}
  - {id: crew6, subscriptions: *wants}
  - {id: crew7, subscriptions: *wants}
  - {id: crew8, subscriptions: *wants}
  - {id: crew9, subscriptions: *wants}
