name: pilot
schedule: "0 6 * * *"

sources:
  decisions:
    path: data/decisions.csv
    participant: id
    time: time
    treatment: sent
    probability: 0.5

follow_up: {days: 28}

outcomes:
  week4_steps: {column: steps, days: [22, 28], aggregate: mean, unit: steps a day}

analyses:
  by_day: {outcome: week4_steps, days: [1, 21], moderators: day, controls: mood, curve: day}
