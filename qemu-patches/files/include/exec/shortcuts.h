/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The switches of the shortcuts that shortcuts.def lists.  They are set once,
 * when TCG starts, so under another accelerator all are off.
 */
#ifndef EXEC_SHORTCUTS_H
#define EXEC_SHORTCUTS_H

#define SHORTCUT(variable, name, cpus, needs) extern bool variable;
#include "exec/shortcuts.def"
#undef SHORTCUT

/* The setter of TCG's property "untuned": a shortcut's name, or "all". */
void shortcuts_turn_off(Object *accel, const char *name, Error **errp);

void shortcuts_init(unsigned cpus);

#endif
