# A building fire: three people share one radio link, and ask for 1.7 times what it carries.
links:
  - {name: radio, bandwidth: 1787kbit, priorities: 4, buffer: 500}
topics:
  - {name: crew/mayday, rate: 12, size: 64}
  - {name: building/smoke-alarm, rate: 24, size: 80}
  - {name: crew/air-supply, rate: 60, size: 96}
  - {name: crew/heart-rate, rate: 80, size: 96}
  - {name: crew/position, rate: 120, size: 150}
  - {name: engine/water-pressure, rate: 100, size: 150}
  - {name: building/temperature, rate: 200, size: 250}
  - {name: building/airflow, rate: 190, size: 250}
  - {name: camera/thermal, rate: 150, size: 600}
  - {name: camera/drone, rate: 150, size: 600}
subscribers:
  - id: commander
    subscriptions:
      - {topic: crew/mayday, utility: {weight: 100}}
      - {topic: crew/air-supply, utility: {weight: 20}}
      - {topic: crew/position, utility: {weight: 5}}
      - {topic: camera/drone, utility: {weight: 3}}
  - id: attack-team
    subscriptions:
      - {topic: building/smoke-alarm, utility: {weight: 80}}
      - {topic: building/temperature, utility: {weight: 4.5}}
      - {topic: engine/water-pressure, utility: {weight: 6}}
      - {topic: camera/thermal, utility: {weight: 3.5}}
  - id: safety-officer
    subscriptions:
      - {topic: crew/heart-rate, utility: {weight: 15}}
      - {topic: building/airflow, utility: {weight: 2}}
