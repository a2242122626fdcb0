"""OpenADR 3 and 2.0b: settings, messages, the VENs, and the bridges to the dispatcher."""
