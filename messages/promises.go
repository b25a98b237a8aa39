package messages

// promiseBit is set, and filesBit is not, in the IDs of the nodes under
// .promises/. A handle there has the ID of its node.
const promiseBit = 1 << 62

// placeBits has room for a node's place in its tree. The promise's number is above them.
const placeBits = 24

// PromisesNode is .promises/ itself.
const PromisesNode NodeID = promiseBit

// PromiseNode returns the ID of a node of a promise.
func PromiseNode(promise uint64, place uint32) NodeID {
	return NodeID(promiseBit | promise<<placeBits | uint64(place))
}

// InPromises reports whether the node is the promise actor's.
func (id NodeID) InPromises() bool { return id&(filesBit|promiseBit) == promiseBit }

// Promised reverses PromiseNode.
func (id NodeID) Promised() (promise uint64, place uint32) {
	return uint64(id&^promiseBit) >> placeBits, uint32(id % (1 << placeBits))
}

// EnterPromises gets the Entry of .promises/. The projection makes it of a Lookup.
type EnterPromises struct{ *Slot }
