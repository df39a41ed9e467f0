"""Stand-ins for real devices, behind real Modbus servers and a real MQTT broker.

They never read a driver profile. Each is written from the register map itself, so that it can disagree with one.
"""
