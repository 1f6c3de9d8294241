package roundel.data

import java.nio.{ByteBuffer, ByteOrder}

/** A growing run of little-endian values, written as a `buffer` of docs/formats.md. */
private final class Buffer {
  private var bytes = Buffer.allocate(64)

  def size: Int = bytes.position()

  /** The place to put this many more bytes. */
  def reserve(more: Int): ByteBuffer = {
    if (more > bytes.remaining) {
      val needed = Math.addExact(size, more)
      bytes = Buffer.allocate(needed max (bytes.capacity * 2)).put(bytes.array, 0, size)
    }
    bytes
  }

  def writtenSize: Int = 8 + Buffer.padded(size)

  /** Writes the content and forgets it. */
  def drainTo(block: ByteBuffer): Unit = {
    block.putLong(size.toLong).put(bytes.array, 0, size)
    block.put(Buffer.Padding, 0, Buffer.padded(size) - size)
    bytes.clear()
  }
}

private object Buffer {
  private val Padding = new Array[Byte](7)

  def allocate(size: Int): ByteBuffer = ByteBuffer.allocate(size).order(ByteOrder.LITTLE_ENDIAN)

  private def padded(size: Int): Int = (size + 7) & ~7
}
