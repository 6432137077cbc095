# Rigol DP811 and DP811A supplies. The DP831 and DP832 have no sense terminals.
# drivers/EVIDENCE.md says where each command comes from.
model: DP811
max_current_a: 5
max_current_query: ":SOUR:CURR? MAX"
max_voltage_v: 20
reading_time_s: 0.05

# These would take the place of the station's settings. Ending a delayer can switch the output on.
setup:
  - {set: null, query: ":TIMER?", expect: "OFF", advice: Take the cell out and turn its timer off.}
  - {set: null, query: ":DELAY?", expect: "OFF", advice: Take the cell out and turn its delayer off.}
four_wire: {set: ":OUTP:SENS CH1,ON", query: ":OUTP:SENS? CH1", expect: "ON"}
voltage: {set: ":SOUR:VOLT {value}", query: ":SOUR:VOLT?", resolution: 0.01}
current: {set: ":SOUR:CURR {value}", query: ":SOUR:CURR?", resolution: 0.01}
# The monitor compares the unit's own readings. On a DP811 without the A it is an option.
trip:
  set: ":MONI:VOLT {value}"
  query: ":MONI:VOLT?"
  resolution: 0.01
  enable:
    - ":MONI:VOLT:COND >V,NONE"
    - ":MONI:CURR:COND NONE,NONE"
    - ":MONI:POWER:COND NONE"
    - ":MONI:STOP OUTOFF,ON"
    - ":MONI ON"
  disable: [":MONI OFF"]
output_on: ":OUTP CH1,ON"
output_off: ":OUTP CH1,OFF"
output_query: ":OUTP? CH1"
