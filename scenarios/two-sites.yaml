# Sensors publish to the building's broker, which forwards to the command post's.
# From there a narrow, lossy radio link reaches two responders.
brokers:
  - name: building
    match_rate: 5000
    publishers: {bandwidth: 10Mbit, loss: 0.001, delay: 1ms}
    forwarding: {bandwidth: 5Mbit, delay: 4ms}
  - {name: post, match_rate: 5000, send_rate: 10000}
links:
  - {name: radio, bandwidth: 1Mbit, headroom: auto, loss: 0.01, delay: 2ms, lookup_rate: 50000, broker: post}
policy:
  arrivals: batched
topics:
  - {name: building/1/smoke, rate: 4, size: 110}
  - {name: building/2/smoke, rate: 4, size: 110}
  - {name: building/occupancy, rate: 60, size: 300, size_cv: 0.5}
  - {name: building/camera, rate: 20, size: 4000, size_cv: 0.2}
subscribers:
  - id: commander
    subscriptions:
      - {topic: building/+/smoke, utility: {weight: 20}, deadline: 50ms}
      - {topic: building/occupancy, utility: {kind: alpha-fair, alpha: 2, weight: 3}, deadline: 200ms}
      - {topic: building/camera, utility: {kind: piecewise, points: [[0.25, 3], [1, 4]]}, deadline: 1s}
  - id: medic
    subscriptions:
      - {topic: building/+/smoke, utility: {weight: 20}, deadline: 50ms}
      - {topic: building/camera, min_success: 0.3, deadline: 2s}
