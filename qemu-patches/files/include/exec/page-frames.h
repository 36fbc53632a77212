/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The page frames that hold the content of RAM.  A frame is either private,
 * and has one user who may write to it, or is filed by its content, never
 * changes, and counts its users.
 */
#ifndef EXEC_PAGE_FRAMES_H
#define EXEC_PAGE_FRAMES_H

#define PAGE_FRAME_BITS 12
#define PAGE_FRAME_SIZE (1 << PAGE_FRAME_BITS)
#define MAX_PAGE_FRAMES (1u << 29)

typedef uint32_t PageFrame;
#define ZERO_FRAME 0

/* Who holds a frame that is filed. */
typedef enum { BY_PAGE, BY_CHECKPOINT } FrameUser;

extern uint8_t *page_frames;

static inline void *page_frame_host(PageFrame frame)
{
    return page_frames + ((size_t)frame << PAGE_FRAME_BITS);
}

/* Zeros, which take memory only where they are written to. */
void *sparse_array_new(size_t bytes);

void page_frames_init(size_t most);

/* A private frame with a copy of these bytes. */
PageFrame page_frame_new(const void *content);
void page_frame_free(PageFrame private);

/* Takes a private frame, and returns the filed one, held BY_PAGE. */
PageFrame page_frame_file(PageFrame private);

/* The reverse.  It is the same frame if it has no other user. */
PageFrame page_frame_make_private(PageFrame filed);

void page_frame_hold(PageFrame filed, FrameUser user);
void page_frame_release(PageFrame filed, FrameUser user);

/* Whether releasing it BY_CHECKPOINT would free it. */
bool page_frame_is_only_in_one_checkpoint(PageFrame filed);

uint32_t page_frame_hash(PageFrame filed);

/*
 * Files @count frames that stay in a file, and returns the first.  No other
 * frame may be in use, and it works only once.  ZERO_FRAME means an error.
 */
PageFrame page_frames_map(int fd, off_t offset, const uint32_t *hashes,
                          uint32_t count);

/* Neither counts those of a file.  A frame with both users is the first's. */
size_t page_frames_of_pages(void);
size_t page_frames_of_checkpoints(void);

/* No frame so far has this number or a greater one. */
PageFrame page_frames_end(void);

#endif
