# A PC with a serial port and an IDE disk.
CONFIG_I440FX=y
# Xen sets its clock by this. The PC's other timers are coarse.
CONFIG_HPET=y
# The memory of the host link.
CONFIG_IVSHMEM_DEVICE=y
