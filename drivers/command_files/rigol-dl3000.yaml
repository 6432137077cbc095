# Rigol DL3021 and DL3031 loads, and their A models.
# drivers/EVIDENCE.md says where each command comes from.
model: DL30
max_current_a: 40
max_current_query: ":SOUR:CURR:RANG? MAX"
max_voltage_v: 150
reading_time_s: 0.07
# A reading is the last finished average over 0.2 s, so a change takes up to two to show.
settle_s: 0.45

setup:
  # It can stick in its battery or list mode, and *RST can put it there.
  - set: ":SOUR:FUNC:MODE FIX"
    query: ":SOUR:FUNC:MODE?"
    expect: FIX
    advice: Take the cell out, and switch the load off and on.
  - {set: ":SOUR:FUNC CURR", query: ":SOUR:FUNC?", expect: CC}
four_wire: {set: ":SOUR:SENS ON", query: ":SOUR:SENS?", expect: "ON"}
ranges:
  - {up_to_a: 4, query: ":SOUR:CURR:RANG? MIN", set: ":SOUR:CURR:RANG MIN"}
  - {up_to_a: 60, set: ":SOUR:CURR:RANG MAX"}
current: {set: ":SOUR:CURR:LEV {value}", query: ":SOUR:CURR:LEV?"}
floor: {set: ":SOUR:CURR:VON {value}", query: ":SOUR:CURR:VON?", resolution: 0.01}
output_on: ":SOUR:INP ON"
output_off: ":SOUR:INP OFF"
output_query: ":SOUR:INP?"
