# A PC with a serial port and an IDE disk.
CONFIG_I440FX=y
# Xen sets its clock by this. The PC's other timers are coarse.
CONFIG_HPET=y
# The host link: its doorbell, its memory, and the port by which Dom0 stops the rig.
CONFIG_ISA_DEBUG=y
CONFIG_IVSHMEM_DEVICE=y
CONFIG_PVPANIC_ISA=y
