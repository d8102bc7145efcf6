#ifndef LLAPI_SIGNALS_H
#define LLAPI_SIGNALS_H

/* Between these two, a bad pointer in Go is a panic that can be recovered. They nest. */
void faults_borrow(void);
void faults_return(void);

#endif
