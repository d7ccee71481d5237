"""The report's sections, one module each: functions from a run to sentences, tables and charts."""
