# A PC with a serial port and an IDE disk.
CONFIG_I440FX=y
# The host link: its doorbell, its memory, and the port by which Dom0 stops the rig.
CONFIG_ISA_DEBUG=y
CONFIG_IVSHMEM_DEVICE=y
CONFIG_PVPANIC_ISA=y
