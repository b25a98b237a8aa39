package layout

import (
	"io"

	"github.com/fabricfs/fabricfs/fabric"
)

// ReadLimited stops reading as soon as no cell could hold the bytes.
func ReadLimited(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, fabric.MaxCellSize+1))
	if err == nil && len(data) > fabric.MaxCellSize {
		err = ErrFileTooLarge()
	}
	return data, err
}

// ReadValue reads a JSON file as the mount would.
func ReadValue(r io.Reader) (*fabric.Value, error) {
	data, err := ReadLimited(r)
	if err != nil {
		return nil, err
	}
	return fabric.Parse(data)
}
