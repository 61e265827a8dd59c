/* All of libimip: objects and caching, commlib, and ECS messages. Link with -limip.
 *
 * The calls of commlib and ECS have common names, such as send_message and leave. A program that uses one of those
 * names itself includes imip_objects.h in place of this file. */

#ifndef IMIP_H
#define IMIP_H

#include "commlib.h"
#include "imip_objects.h"

#ifdef __cplusplus
extern "C" {
#endif

/* ECS. Each runs `ecstool -s`, from $ECS_BIN_DIR or else the PATH, and returns 0 once the message is on disk. After a
 * failure it returns ecstool's exit status, or -1. flags may be NULL. */
int send_msg(char *file_name, char *node_name, char *flags);
int ecs_put_msg(char *file_name, char *node_name, char *flags);

#ifdef __cplusplus
}
#endif

#endif
