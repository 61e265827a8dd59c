/* commlib: addressed messages between enrolled processes. Link with -limip.
 *
 * A process is one commproc, and reaches its host's commd through the mux that IMIP_SOCKET names. Any thread may call.
 * No call changes a string that it only reads, and NULL stands for "".
 *
 * After fork(), the child is not enrolled, but it holds the parent's connection open until it calls exec(). A parent
 * that exits without calling leave() stays enrolled until then, so a daemon should fork before it enrolls. */

#ifndef IMIP_COMMLIB_H
#define IMIP_COMMLIB_H

/* For u_short and u_long, which programs use for ids and message numbers. */
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The sizes of the buffers that receive a commproc's name and a host's name, with the final NUL. */
#define MAXCOMPONENTLEN 65
#define MAXHOSTLEN 130

/* What the calls return. */
#define CL_OK 0
#define CL_RANGE 1            /* an argument is wrong */
#define CL_CONNECT 2          /* there is no mux */
#define CL_REMOTE_COMMD 3     /* COMMD_HOST or CL_P_COMMDHOST names another host */
#define CL_NOT_ENROLLED 4
#define CL_ID_IN_USE 5
#define CL_UNKNOWN_RECEIVER 6
#define CL_UNKNOWN_HOST 7
#define CL_MAILBOX_FULL 8     /* or the sender's own buffer is; send again later */
#define CL_TOO_LARGE 9
#define CL_NO_MESSAGE 10      /* a receive that does not wait found none */
#define CL_TIMEOUT 11         /* nothing was sent or received, and nothing will be */
#define CL_LOST 12            /* the message may or may not have been taken */
#define CL_PERM 13
#define CL_MALLOC 14

/* Parameters for set_commlib_param(). Timeouts are in seconds, and 0 is no limit. */
#define CL_P_RESERVED_PORT 1 /* has no effect: certificates and the socket's permissions do that job */
#define CL_P_COMMDHOST 2     /* strval; must be a name of this host */
#define CL_P_TIMEOUT 3       /* intval; for a synchronous send and for questions to other hosts; 60 */
#define CL_P_TIMEOUT_SRCV 4  /* intval; for a synchronous receive; 600 */

/* Operations for cntl(). Only root and the mux's own user may. */
#define O_KILL 1  /* the mux drains and exits */
#define O_TRACE 2 /* prints a line for each message until the mux stops; arg 2 adds heartbeats */
#define O_DUMP 3  /* prints the known hosts, commprocs and messages */

/* What a return value means. The text is static. */
char *cl_errstr(int n);

/* The cause of this thread's last failure in any call of libimip, in one line. Valid until its next failure. */
const char *imip_last_error(void);

int set_commlib_param(int param, int intval, char *strval);

/* With *id 0, an unused id is picked and stored there. Enrolling again under the same name only puts off the idle
 * timeout; under another name or id, it leaves first. */
int enroll(char *name, unsigned short *id);

/* It ends the calls that other threads wait in, with CL_LOST.
 * It has left even if it fails: the failure is that of an asynchronous message. */
int leave(void);

/* tocomproc "" and toid 0 match any commproc, and tohost "" is this host. With synchron, it returns once the receiver
 * has taken the message. Without, it returns once the message is buffered, and stores its number in *mid. */
int send_message(int synchron, char *tocomproc, int toid, char *tohost, char *buffer, int buflen, unsigned long *mid);

/* Takes the oldest message from a matching sender, where "" and 0 match any, and stores the sender's address in the
 * first three arguments: room for MAXCOMPONENTLEN and MAXHOSTLEN bytes, or NULL. The caller must free() *buffer, which
 * has a NUL after its *buflen bytes. With synchron, it waits for a message. */
int receive_message(char *fromcommproc, unsigned short *fromid, char *fromhost, char **buffer, unsigned long *buflen,
                    int synchron);

/* Stores the number of the asynchronous message that was taken last, or 0. If one has failed since it was buffered, it
 * returns that failure instead, once, and stores that message's number (0 if it is not known). */
int last_ack_message(unsigned long *mid);

/* CL_OK if a matching commproc is enrolled, CL_UNKNOWN_RECEIVER if none is. It needs no enroll(). */
unsigned int ask_commproc(char *host, char *commprocname, unsigned short commprocid);

/* Stores a host's main name in hostout, which has room for MAXHOSTLEN bytes. It needs no enroll(). */
int getuniquehostname(char *hostin, char *hostout, int refresh_aliases);

/* It needs no enroll(). */
int cntl(unsigned short cntl_operation, unsigned long arg);

#ifdef __cplusplus
}
#endif

#endif
