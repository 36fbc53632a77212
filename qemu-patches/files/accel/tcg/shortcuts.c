/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Decides which shortcuts are on. */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "exec/shortcuts.h"

#define SHORTCUT(variable, name, cpus, needs) bool variable;
#include "exec/shortcuts.def"
#undef SHORTCUT

typedef struct Shortcut {
    bool *is_on;
    const char *name;
    enum { ANY_CPUS, ONE_CPU } cpus;
    const char *needs;
    bool is_unwanted;
} Shortcut;

static Shortcut shortcuts[] = {
#define SHORTCUT(variable, name, cpus, needs) { &variable, name, cpus, needs },
#include "exec/shortcuts.def"
#undef SHORTCUT
    { }
};

static Shortcut *find(const char *name)
{
    for (Shortcut *each = shortcuts; each->name; each++) {
        if (g_str_equal(each->name, name)) {
            return each;
        }
    }
    return NULL;
}

void shortcuts_turn_off(Object *accel, const char *name, Error **errp)
{
    g_autoptr(GString) names = g_string_new("all");
    bool is_all = g_str_equal(name, "all");

    for (Shortcut *each = shortcuts; each->name; each++) {
        each->is_unwanted |= is_all || g_str_equal(each->name, name);
        g_string_append_printf(names, ", %s", each->name);
    }
    if (!is_all && !find(name)) {
        error_setg(errp, "no shortcut is named '%s'; choose from %s",
                   name, names->str);
    }
}

void shortcuts_init(unsigned cpus)
{
    for (Shortcut *each = shortcuts; each->name; each++) {
        if (each->is_unwanted || (each->cpus == ONE_CPU && cpus > 1)) {
            continue;
        }
        *each->is_on = !each->needs || *find(each->needs)->is_on;
        if (!*each->is_on) {
            info_report("%s is off too, because it needs %s",
                        each->name, each->needs);
        }
    }
}
