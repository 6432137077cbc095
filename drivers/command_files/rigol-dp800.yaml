# Rigol DP811 and DP811A supplies. The DP831 and DP832 have no sense terminals.
# docs/evidence.md says where each command comes from.
model: DP811
max_current_a: 5
max_current_query: ":SOUR:CURR? MAX"
max_voltage_v: 20
reading_time_s: 0.05

four_wire: {set: ":OUTP:SENS CH1,ON", query: ":OUTP:SENS? CH1", expect: "ON"}
voltage: {set: ":SOUR:VOLT {value}", query: ":SOUR:VOLT?", resolution: 0.01}
current: {set: ":SOUR:CURR {value}", query: ":SOUR:CURR?", resolution: 0.01}
output_on: ":OUTP CH1,ON"
output_off: ":OUTP CH1,OFF"
output_query: ":OUTP? CH1"
