# The commands of a two-quadrant source, for the generic-scpi driver. These are an R&S NGU201's,
# which has a driver of its own: replace them with those in your instrument's manual.
model: NGU201
max_charge_a: 8
max_discharge_a: 8
max_voltage_v: 6
least_current_a: 0.001
reading_time_s: 0.08

high_impedance_off: built-in
four_wire:
  set: VOLT:SENS EXT
  query: "VOLT:SENS?"
  expect: EXT
  without: It is taken to use its sense leads once they are connected.
setup:
  - {set: OUTP:MODE AUTO, query: "OUTP:MODE?", expect: AUTO}
  - {set: SOUR:VOLT:RANG 6, query: "SOUR:VOLT:RANG?", expect: 6}
  - {set: SOUR:CURR:RANG 8, query: "SOUR:CURR:RANG?", expect: 8}

voltage: {set: "SOUR:VOLT {value}", query: "SOUR:VOLT?"}
current_limit: {set: "SOUR:CURR {value}", query: "SOUR:CURR?"}
discharge_limit: {set: "SOUR:CURR:NEG -{value}", query: "SOUR:CURR:NEG?"}
trip:
  set: "VOLT:PROT:LEV {value}"
  query: "VOLT:PROT:LEV?"
  enable: [VOLT:PROT:CLE, VOLT:PROT ON]
  disable: [VOLT:PROT:CLE]
