package org.apache.spark.sql.roundel

import org.apache.spark.rdd.InputFileBlockHolder
import org.apache.spark.unsafe.types.UTF8String

/** The part of a file that a task is reading, as `input_file_name()` and its kin give it. */
final class InputFile private (
    private val path: UTF8String,
    private val start: Long,
    private val length: Long)

object InputFile {
  val Unset = new InputFile(UTF8String.EMPTY_UTF8, -1, -1)

  /** This thread's, which is `last` itself if that has not changed. */
  def current(last: InputFile): InputFile = {
    val path = InputFileBlockHolder.getInputFilePath
    if (path eq last.path) last
    else new InputFile(path, InputFileBlockHolder.getStartOffset, InputFileBlockHolder.getLength)
  }

  def set(file: InputFile): Unit =
    if (file.start < 0) InputFileBlockHolder.unset()
    else InputFileBlockHolder.set(file.path.toString, file.start, file.length)
}
