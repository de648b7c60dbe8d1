/* The driver's options, and its measurements. */
#pragma once

#include <malloc.h>
#include <r3mg.h>
#include <sys/resource.h>

static PetscBool Flag(const char name[])
{
  PetscBool set = PETSC_FALSE;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsGetBool(NULL, NULL, name, &set, NULL));
  return set;
}

static PetscInt Integer(const char name[], PetscInt value)
{
  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsGetInt(NULL, NULL, name, &value, NULL));
  return value;
}

/* Prints the largest value over all ranks. */
static PetscErrorCode Figure(const char name[], double value)
{
  char text[32];

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &value, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  snprintf(text, sizeof text, "%.12g", value);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "figure %s %s\n", name, text));
  PetscFunctionReturn(0);
}

/* Bytes under a heading of Linux's status file. */
static double Memory(const char heading[])
{
  FILE  *file = fopen("/proc/self/status", "r");
  char   line[256];
  double kilobytes = 0;

  while (file && fgets(line, sizeof line, file))
    if (!strncmp(line, heading, strlen(heading))) kilobytes = atof(line + strlen(heading) + 1);
  if (file) fclose(file);
  return 1024 * kilobytes;
}

/* The seconds that this process has spent in the operating system, mostly on mapping pages. */
static double SystemTime(void)
{
  struct rusage usage;
  return getrusage(RUSAGE_SELF, &usage) ? NAN : (double)usage.ru_stime.tv_sec + 1e-6 * (double)usage.ru_stime.tv_usec;
}

/* Returns the memory in use, and starts the peak from there. */
static double RestartPeak(void)
{
  FILE *file = fopen("/proc/self/clear_refs", "w");

  malloc_trim(0);
  if (file) fputs("5", file), fclose(file);
  return Memory("VmRSS");
}
