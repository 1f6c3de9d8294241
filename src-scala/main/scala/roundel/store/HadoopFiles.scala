package roundel.store

import java.io.{EOFException, FileNotFoundException}
import java.nio.ByteBuffer

import scala.util.Try

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{ChecksumException, FSDataInputStream, FSDataOutputStream, Path}
import org.apache.spark.TaskContext

import roundel.{CancelledException, InvalidInputException}
import roundel.jni.PartFiles
import roundel.util.Storage

/** Parts on any Hadoop file system. It keeps the last file that it wrote and read open. */
private[roundel] final class HadoopFiles(conf: Configuration) extends PartFiles {
  private var written = Option.empty[(String, FSDataOutputStream)]
  private var opened = Option.empty[(String, FSDataInputStream)]
  private lazy val buffer = new Array[Byte](HadoopFiles.BufferBytes)

  override def write(path: String, left: Long, bytes: ByteBuffer): Unit = attempt(s"write $path") {
    if (!written.exists(_._1 == path)) {
      closeWritten()
      written = Some(path -> new Path(path).getFileSystem(conf).create(new Path(path), true))
    }
    val stream = written.get._2
    while (bytes.hasRemaining) {
      val length = bytes.remaining min buffer.length
      bytes.get(buffer, 0, length)
      stream.write(buffer, 0, length)
    }
    if (left == 0) {
      Storage.writeDurably(stream, Array.emptyByteArray)
      written = None
      stream.close()
    }
  }

  override def read(path: String, offset: Long, to: ByteBuffer): Unit = attempt(s"read $path") {
    try {
      if (!opened.exists(_._1 == path)) {
        closeOpened()
        opened = Some(path -> new Path(path).getFileSystem(conf).open(new Path(path)))
      }
      val stream = opened.get._2
      stream.seek(offset)
      while (to.hasRemaining) {
        val length = to.remaining min buffer.length
        stream.readFully(buffer, 0, length)
        to.put(buffer, 0, length)
      }
    } catch {
      case _: FileNotFoundException => throw new InvalidInputException(HadoopFiles.missing(path))
      case _: EOFException | _: ChecksumException =>
        throw new InvalidInputException(s"The part $path is damaged: it is cut short or changed.")
    }
  }

  /** Copies a file whose length is known. */
  def copy(from: String, to: String, length: Long): Unit = {
    val piece = new Array[Byte](HadoopFiles.BufferBytes)
    for (offset <- 0L until length by piece.length.toLong) {
      val size = (length - offset min piece.length.toLong).toInt
      read(from, offset, ByteBuffer.wrap(piece, 0, size))
      write(to, length - offset - size, ByteBuffer.wrap(piece, 0, size))
    }
  }

  private def attempt(action: => String)(body: => Unit): Unit = {
    // Spark only flags a task that it kills.
    if (Option(TaskContext.get()).exists(_.isInterrupted())) {
      throw new CancelledException("The task was killed.")
    }
    Storage.attempt(action, Store.Remedy)(body)
  }

  /** A file that is still open has failed, and no manifest will list it. */
  private def closeWritten(): Unit = {
    written.foreach(open => Try(open._2.close()))
    written = None
  }

  private def closeOpened(): Unit = {
    opened.foreach(open => Try(open._2.close()))
    opened = None
  }

  override def close(): Unit = {
    closeWritten()
    closeOpened()
  }
}

private object HadoopFiles {
  private val BufferBytes = 256 << 10

  def missing(path: String): String =
    s"The part $path is missing. A large model or checkpoint needs all files of the folder that " +
      "it was written to, and every executor must be able to read them."
}
