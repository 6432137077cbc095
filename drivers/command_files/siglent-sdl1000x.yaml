# Siglent SDL1020X and SDL1030X loads, and their -E models.
# drivers/EVIDENCE.md says where each command comes from.
model: SDL10
max_current_a: 30
max_voltage_v: 36
# On USB, the maker's supplies time out unless a pause parts a query from its read.
pause_s: 0.01
reading_time_s: 0.1
# Its programming guide has no error queue.
error_query: null

setup:
  - {set: ":SOUR:FUNC CURR", query: ":SOUR:FUNC?", expect: CURRENT}
  - {set: ":SOUR:SHOR OFF", query: ":SOUR:SHOR?", expect: "OFF"}
  - {set: ":SOUR:CURR:VRANG 36", query: ":SOUR:CURR:VRANG?", expect: 36}
  # Only with the latch off does it stop sinking below the turn-on voltage.
  - set: ":SOUR:VOLT:LATC OFF"
    query: ":SOUR:VOLT:LATC?"
    expect: "OFF"
    without: Switch the latch of its turn-on voltage off at the panel.
four_wire: {set: ":SYST:SENS ON", query: ":SYST:SENS?", expect: "ON"}
ranges:
  - {up_to_a: 5, set: ":SOUR:CURR:IRANG 5"}
  - {up_to_a: 30, set: ":SOUR:CURR:IRANG 30"}
current: {set: ":SOUR:CURR {value}", query: ":SOUR:CURR?"}
floor: {set: ":SOUR:VOLT:LEV:ON {value}", query: ":SOUR:VOLT:LEV:ON?", resolution: 0.01}
output_on: ":SOUR:INP ON"
output_off: ":SOUR:INP OFF"
output_query: ":SOUR:INP?"
