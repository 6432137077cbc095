# Siglent SPD1305X and SPD1168X supplies. For the SPD1168X's 8 A, copy this file and change
# max_current_a. drivers/EVIDENCE.md says where each command comes from.
model: SPD1
max_current_a: 5
max_voltage_v: 16
pause_s: 0.1
reading_time_s: 0.22
# An entry of its error queue is followed by an empty line, so settings are only read back.
error_query: null

setup:
  - {set: "TIMER CH1,OFF", query: "SYST:STAT?", bit: 6, expect: "OFF"}
four_wire: {set: MODE:SET 4W, query: "SYST:STAT?", bit: 5, expect: "ON"}
voltage: {set: "CH1:VOLT {value}", query: "CH1:VOLT?"}
current: {set: "CH1:CURR {value}", query: "CH1:CURR?"}
trip:
  set: "OVP {value}"
  query: "OVP?"
  resolution: 0.01
  enable: ["OUTP:RESE:PROT"]
  disable: ["OUTP:RESE:PROT"]
output_on: OUTP CH1,ON
output_off: OUTP CH1,OFF
output_query: SYST:STAT?
output_bit: 4
