package rpc

import (
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/mem"
)

// MaxMessage bounds a request or reply; a million paths fit.
const MaxMessage = 256 << 20

const (
	batchBuffer = 256 << 10
	// BatchSize is the most that a batch holds of entries. With the rest of the
	// message it fits batchBuffer.
	BatchSize = batchBuffer - 64
)

// PoolBatchBuffers gives gRPC buffers of a batch's size. Its own next size is 1 MiB,
// all of which it clears for each message. The setting is the whole process's, so this
// is for programs, before they first use gRPC.
func PoolBatchBuffers() {
	experimental.SetDefaultBufferPool(mem.NewTieredBufferPool(256, 4<<10, 16<<10, 32<<10, batchBuffer, 1<<20))
}
