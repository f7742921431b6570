"""Any knob of any system, through commands, files, HTTP and PromQL."""
