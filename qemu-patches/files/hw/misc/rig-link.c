/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The doorbell of the host link.  A write to its port stops the machine, until
 * the host has said that it may go on.  So does the machine's start.
 *
 * The host gets a Report on QEMU's standard output, and gives an Order on its
 * standard input.  Any order but GO_ON needs -icount, and gets another report.
 * The machine sees nothing of them, not even the time that they take.
 */

#include "qemu/osdep.h"
#include "cpu.h"
#include "exec/ram-pages.h"
#include "hw/boards.h"
#include "hw/isa/isa.h"
#include "hw/misc/rig-link.h"
#include "hw/qdev-properties.h"
#include "io/channel-buffer.h"
#include "migration/global_state.h"
#include "migration/qemu-file.h"
#include "migration/savevm.h"
#include "migration/vmstate.h"
#include "system/cpu-timers.h"
#include "system/runstate.h"

/* These three are as in the runner's qemu/hostlink.rs. */
enum {
    GO_ON,
    /* With the host's number for the checkpoint. */
    CHECKPOINT, REWIND, FORGET,
    /* With an offset in STATE_FILE. */
    SAVE, LOAD,
};

typedef struct Order {
    uint64_t kind, argument;
} Order;

typedef struct Report {
    uint64_t error; /* An errno, or 0. */
    uint64_t checkpoint_bytes;
} Report;

#define STATE_FILE "state"

/* A migration's magic number and version, which loading does not expect. */
#define STREAM_HEADER_BYTES 8

#define TYPE_RIG_LINK "rig-link"
OBJECT_DECLARE_SIMPLE_TYPE(RigLink, RIG_LINK)

struct RigLink {
    ISADevice parent;
    MemoryRegion doorbell;
    uint16_t port;
    uint64_t random;
};

typedef struct Checkpoint {
    uint64_t number;
    GBytes *devices;
} Checkpoint;

uint64_t rig_link_random;
static GArray *checkpoints;

static GBytes *save_devices(void)
{
    g_autoptr(QIOChannelBuffer) buffer = qio_channel_buffer_new(32 * 1024);
    QEMUFile *stream = qemu_file_new_output(QIO_CHANNEL(buffer));
    GBytes *devices;
    CPUState *cpu;

    /* A migration would lose the flags that SSE has raised. */
    CPU_FOREACH(cpu) {
        update_mxcsr_from_sse_status(cpu_env(cpu));
    }
    global_state_store_running();
    if (qemu_save_device_state(stream) || qemu_fflush(stream)) {
        abort();
    }
    devices = g_bytes_new(buffer->data + STREAM_HEADER_BYTES,
                          buffer->usage - STREAM_HEADER_BYTES);
    qemu_fclose(stream);
    return devices;
}

/* A stream leaves out what is as after a reset, so that must come first. */
static bool load_devices(GBytes *devices)
{
    size_t size = g_bytes_get_size(devices);
    g_autoptr(QIOChannelBuffer) buffer = qio_channel_buffer_new(size);
    QEMUFile *stream = qemu_file_new_input(QIO_CHANNEL(buffer));
    int result;

    memcpy(buffer->data, g_bytes_get_data(devices, NULL), size);
    buffer->usage = size;
    result = qemu_load_device_state(stream);
    qemu_fclose(stream);
    errno = -result;
    return !result;
}

static bool find_checkpoint(uint64_t number, unsigned *place)
{
    for (*place = 0; *place < checkpoints->len; ++*place) {
        if (g_array_index(checkpoints, Checkpoint, *place).number == number) {
            return true;
        }
    }
    errno = ENOENT;
    return false;
}

static void clear_checkpoint(gpointer checkpoint)
{
    g_bytes_unref(((Checkpoint *)checkpoint)->devices);
}

static bool add_checkpoint(uint64_t number)
{
    Checkpoint checkpoint = { number, save_devices() };

    ram_pages_add_checkpoint();
    g_array_append_val(checkpoints, checkpoint);
    return true;
}

static bool rewind_to(unsigned place)
{
    qemu_system_reset(SHUTDOWN_CAUSE_SNAPSHOT_LOAD);
    ram_pages_rewind(place);
    g_array_set_size(checkpoints, place + 1);
    return load_devices(g_array_index(checkpoints, Checkpoint, place).devices);
}

static bool forget(unsigned place)
{
    ram_pages_forget_checkpoint(place);
    g_array_remove_index(checkpoints, place);
    return true;
}

static bool save(FILE *file)
{
    g_autoptr(GBytes) devices = save_devices();
    uint64_t size = g_bytes_get_size(devices);

    fwrite(&size, sizeof(size), 1, file);
    fwrite(g_bytes_get_data(devices, NULL), size, 1, file);
    return ram_pages_save(file);
}

static bool load(FILE *file)
{
    g_autoptr(GBytes) devices = NULL;
    uint64_t size;
    void *bytes;

    /* For a file that ends too soon. */
    errno = ENODATA;
    if (fread(&size, sizeof(size), 1, file) != 1) {
        return false;
    }
    bytes = g_malloc(size);
    devices = g_bytes_new_take(bytes, size);
    qemu_system_reset(SHUTDOWN_CAUSE_SNAPSHOT_LOAD);
    return fread(bytes, size, 1, file) == 1 && ram_pages_load(file) &&
           load_devices(devices);
}

static bool with_file(const char *mode, off_t offset, bool (*work)(FILE *))
{
    static char buffer[1 << 20];
    FILE *file = fopen(STATE_FILE, mode);
    bool is_done;
    int error;

    if (!file) {
        return false;
    }
    setvbuf(file, buffer, _IOFBF, sizeof(buffer));
    is_done = !fseeko(file, offset, SEEK_SET) && work(file);
    error = errno;
    fclose(file);
    errno = error;
    return is_done;
}

/* Returns false with errno set. */
static bool carry_out(Order order)
{
    unsigned place;

    switch (icount_enabled() ? order.kind : GO_ON) {
    case CHECKPOINT:
        return add_checkpoint(order.argument);
    case REWIND:
        return find_checkpoint(order.argument, &place) && rewind_to(place);
    case FORGET:
        return find_checkpoint(order.argument, &place) && forget(place);
    case SAVE:
        return with_file("r+", order.argument, save);
    case LOAD:
        return with_file("r", order.argument, load);
    default:
        errno = ENOTSUP;
        return false;
    }
}

static void serve_host(CPUState *cpu, run_on_cpu_data unused)
{
    Report report = { };
    Order order;

    for (;;) {
        if (checkpoints->len) {
            report.checkpoint_bytes = ram_pages_checkpoint_bytes();
        }
        /* A pipe does not split so few bytes.  The host may have gone. */
        if (RETRY_ON_EINTR(write(STDOUT_FILENO, &report, sizeof(report))) !=
            sizeof(report) ||
            RETRY_ON_EINTR(read(STDIN_FILENO, &order, sizeof(order))) !=
            sizeof(order)) {
            _exit(EXIT_FAILURE);
        }
        if (order.kind == GO_ON) {
            return;
        }
        report = (Report){ .error = carry_out(order) ? 0 : errno ?: EIO };
    }
}

static uint64_t read_doorbell(void *opaque, hwaddr addr, unsigned size)
{
    return 0;
}

static void ring(void *opaque, hwaddr addr, uint64_t value, unsigned size)
{
    if (icount_enabled()) {
        /* That is before its next instruction, when its state is whole. */
        async_run_on_cpu(current_cpu, serve_host, RUN_ON_CPU_NULL);
    } else {
        serve_host(current_cpu, RUN_ON_CPU_NULL);
    }
}

static const MemoryRegionOps doorbell_ops = {
    .read = read_doorbell,
    .write = ring,
    .endianness = DEVICE_LITTLE_ENDIAN,
};

static void on_start(void *opaque, bool is_running, RunState state)
{
    if (is_running) {
        async_run_on_cpu(first_cpu, serve_host, RUN_ON_CPU_NULL);
    }
}

static void realize(DeviceState *dev, Error **errp)
{
    RigLink *link = RIG_LINK(dev);

    checkpoints = g_array_new(false, false, sizeof(Checkpoint));
    g_array_set_clear_func(checkpoints, clear_checkpoint);
    if (icount_enabled()) {
        ram_pages_init(current_machine->ram->ram_block);
    }
    memory_region_init_io(&link->doorbell, OBJECT(dev), &doorbell_ops, link,
                          TYPE_RIG_LINK, 1);
    isa_register_ioport(ISA_DEVICE(dev), &link->doorbell, link->port);
    qemu_add_vm_change_state_handler(on_start, link);
}

static int pre_save(void *opaque)
{
    RIG_LINK(opaque)->random = rig_link_random;
    return 0;
}

static int post_load(void *opaque, int version)
{
    rig_link_random = RIG_LINK(opaque)->random;
    return 0;
}

static const VMStateDescription vmstate = {
    .name = TYPE_RIG_LINK,
    .pre_save = pre_save,
    .post_load = post_load,
    .fields = (const VMStateField[]) {
        VMSTATE_UINT64(random, RigLink),
        VMSTATE_END_OF_LIST()
    },
};

static const Property properties[] = {
    DEFINE_PROP_UINT16("port", RigLink, port, 0),
};

static void class_init(ObjectClass *class, void *data)
{
    DeviceClass *device = DEVICE_CLASS(class);

    device->realize = realize;
    device->vmsd = &vmstate;
    device_class_set_props(device, properties);
}

static const TypeInfo types[] = {
    {
        .name = TYPE_RIG_LINK,
        .parent = TYPE_ISA_DEVICE,
        .instance_size = sizeof(RigLink),
        .class_init = class_init,
    },
};

DEFINE_TYPES(types)
