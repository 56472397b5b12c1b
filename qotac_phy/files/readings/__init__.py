"""Read the devices' sensor readings from tables, and line them up row by row.

`load` has the entry points. The work goes through these modules in order:

1. `sources` reads the wanted columns of a CSV file, workbook, `.npy` array or DataFrame.
2. `sensor_log` turns a table into one `SensorLog` of numbers and times for each device.
3. `alignment` gives each reading its row. It sorts each log with `ordering`, and makes the rows
   with `timeline`.
4. `checks` holds and clips readings on request, refuses bad ones, and reports what was read.

pandas takes a while to import, so it is imported inside the functions that need it. A table of
plain numbers without times does not need it.
"""
